<#list ways as way>
    <form id="resetguard-${way}" class="${properties.kcFormClass!}" action="${url.loginAction}" method="post">
        <input type="hidden" name="resetguard-way" value="${way}">
        <p>${msg("resetguardWay." + way)}</p>
        <button type="submit" class="${properties.kcButtonSecondaryClass!((properties.kcButtonClass!) + ' ' + (properties.kcButtonDefaultClass!))} ${properties.kcButtonBlockClass!}">${msg("resetguardButton." + way)}</button>
    </form>
</#list>
